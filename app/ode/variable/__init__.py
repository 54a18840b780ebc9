"""An ODE on the stepper of `fracrd.stepping`, whose steps may have any length."""
