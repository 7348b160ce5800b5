"""SDPs that are no application: SDPA files in and out, matrices, batches and functions."""

from streamsdp._registry import lazy

#: By the kind of a file's content, where that states a whole problem and takes no model.
BUILDERS = {"SDPA": lazy("_general.sdpa:build_sdpa")}
