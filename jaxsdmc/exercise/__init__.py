"""Early exercise: the Bermudan, its exercise policies and the dual bound."""
