"""Models given by a reward to maximize, solved by value iteration or backward induction."""
