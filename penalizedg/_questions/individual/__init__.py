"""Each row's effect, averaged over the models instead of taken from one."""
