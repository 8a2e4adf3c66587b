"""From a torchsde-style model to the Itô form that schemes see, and what can be proved of it."""
