"""SDPs that are no application: SDPA and SeDuMi files, matrices, batches and functions."""

from streamsdp._registry import lazy

#: By the kind of a file's content, where that states a whole problem and takes no model.
BUILDERS = {"SDPA": lazy("_general.sdpa:build_sdpa"), "SeDuMi": lazy("_general.sedumi:build_sedumi")}
