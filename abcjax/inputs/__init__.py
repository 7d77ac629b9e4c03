"""What users hand in, checked and put in the engine's terms: bounds, functions, constraints."""
