"""The private parts of `LinearProbe`.

`loading` takes each batch through `batches`, `extractor` and `alignment` into a `store`. On the
first batch, `survey` tells the extractor how to read the backbone. `task` and `labels` say what the
targets mean, and each layer's `readout` is solved and calibrated.
"""
