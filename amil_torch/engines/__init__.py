"""Two ways to run one step function: a loop of torch operations, and a compiled kernel."""
