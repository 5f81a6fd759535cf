"""What every part needs: checks of input, random streams, and calls on CasADi symbols."""
