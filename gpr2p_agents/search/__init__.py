"""The two searches, `adaptive` and `tree`, and what they need of models and pools."""
