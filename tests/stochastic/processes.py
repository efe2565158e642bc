"""Small processes for the tests of the stochastic engines."""

import numpy as np
from scipy import sparse

from fe_refuge import Model, load_model
from fe_refuge.model.kinetics import Kinetics
from fe_refuge.stochastic.process import Process


def row(model, capacity, sites=1, hop=0.0, absorbing=False, rate=1.0, **parameters):
    """Sites in a row. `model` is a name, or a mapping of jumps or of reactions."""
    if isinstance(model, str):
        model = load_model(model)
    elif isinstance(model, dict):
        build = Model.from_reactions if "->" in str(next(iter(model))) else Model.from_jumps
        model = build(model, parameters)
    hops = hop * (sparse.eye_array(sites, k=1) + sparse.eye_array(sites, k=-1))
    losses = absorbing * hop * np.bincount([0, sites - 1])
    kinetics = Kinetics(model, {**model.parameters, **parameters}, rate)
    return Process(kinetics, capacity * np.ones(sites), hops, losses)
