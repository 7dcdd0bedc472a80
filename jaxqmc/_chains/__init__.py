"""From the listed prices of options to forwards, curves and quoted volatilities."""
