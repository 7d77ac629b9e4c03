"""Global least squares: a colony of Levenberg–Marquardt descents, and the errors of its fit."""
