"""The tables and figures of the paper, recomputed through the public interface alone."""
