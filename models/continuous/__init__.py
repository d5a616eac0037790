"""The models in continuous time (Schaab and Zhang). Time is in years."""
