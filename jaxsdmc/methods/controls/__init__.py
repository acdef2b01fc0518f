"""Controls, whose means are known, and the two methods that use them."""
