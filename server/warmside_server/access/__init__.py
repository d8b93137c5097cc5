"""Who may do what. docs/security.md is the manual."""
