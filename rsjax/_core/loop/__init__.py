"""The outer loop, which classifies the ends of descents and spends no evaluation itself."""
