"""Authentication and rights. docs/security.md is the manual."""
