"""Users' formulas: parsed to trees, evaluated in numpy, written as code, and compiled."""
