"""The Mayo Clinic primary biliary cholangitis follow-up visits."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def load_pbcseq() -> pd.DataFrame:
    """Load 1945 visits of the 312 patients in the Mayo Clinic trial of D-penicillamine.

    Returns
    -------
    pandas.DataFrame
        One row a visit.

        ====================================  ====================================================
        ``id``                                patient
        ``trt``                               1 for D-penicillamine, 0 for placebo
        ``age``, ``sex``                      age in years at entry; "f" or "m"
        ``day``, ``years``                    time since entry; ``years`` is ``day / 365.25``
        ``futime``, ``status``                days followed; 0 alive, 1 transplanted, 2 dead
        ``bili``, ``chol``                    serum bilirubin and cholesterol, mg/dl
        ``albumin``, ``alk.phos``, ``ast``    serum albumin and liver enzymes
        ``platelet``, ``protime``             platelet count and clotting time
        ``ascites``, ``hepato``, ``spiders``  clinical signs, 1 if present
        ``edema``, ``stage``                  edema (0, 0.5 or 1) and histologic stage
        ====================================  ====================================================

    Notes
    -----
    The data are ``pbcseq`` from version 3.5-3 of Terry Therneau's R package survival, under the
    GNU LGPL, version 2 or later. That package credits Therneau and Grambsch, *Modeling Survival
    Data: Extending the Cox Model* (Springer, 2000), and Murtaugh et al., *Hepatology*
    20:126-134 (1994).
    """
    with resources.files("cpmgee.datasets").joinpath("pbcseq.csv").open() as file:
        data = pd.read_csv(file)
    return data.assign(years=data["day"] / 365.25)
