"""A model as plain, checked data: what every front end produces, and every solver reads."""
