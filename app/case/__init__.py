"""From a case file to a frozen, validated case. Nothing here needs DOLFINx or MPI."""
