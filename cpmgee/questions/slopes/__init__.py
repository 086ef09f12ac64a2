"""Questions about the slopes: coefficients, effects and tests."""
