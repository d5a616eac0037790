"""Read a Dynare `.mod` file as an equilibrium model. `reader.py` lists the steps."""
