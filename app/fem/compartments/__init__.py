"""Where the species live: the compartments, and the transfers of values between them."""
