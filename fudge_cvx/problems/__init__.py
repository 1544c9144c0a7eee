"""A problem is data, a loss and a penalty. This layer picks a solver and walks a path."""
