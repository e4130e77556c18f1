"""How long packlens takes, beside an earlier release and beside plain libraries."""
