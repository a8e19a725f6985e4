"""What the user states: inputs and their scales, priors, the function and the options."""
