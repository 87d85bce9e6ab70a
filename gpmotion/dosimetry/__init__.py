"""The dose that moving tissue collects from a planned dose that stands still, or follows the target."""
