"""From a regime's footage to a saved score network."""
