"""Listed reactions: their terms in the species' equations, and the totals that they conserve."""
