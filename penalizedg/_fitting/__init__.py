"""From a method's choice to the fitted model, in one data set or over imputations."""
