"""Models of what lies between the AWG and the scope. No receiver imports them."""
