"""The scenario: read, validated once, and written back."""
