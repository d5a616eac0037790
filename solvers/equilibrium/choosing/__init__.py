"""How an equilibrium model is solved with no options."""
