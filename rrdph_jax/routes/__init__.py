"""The choice of a route for each row of outcomes, and the running of that plan."""
