"""What a user declares, whatever the kind of model, and its checked form."""
