"""The likelihood of abundance with several stages, as in Zipkin et al. (2014).

Start with `chain`, which holds what goes in and what comes out. The exact route writes a time step
as `operations`, runs them on a `lattice`, and grows its `boxes` until they suffice. `saddlepoint`
approximates it at any abundance. `moments` is a rough filter, for residuals and for first boxes.
"""
