"""What the report's first screen says in place of the terms of the trade."""

MEANINGS = {
    "survival": "The share of people who have not yet had an event that ends follow-up.",
    "rmst": "The average time that people spend free of events, up to then.",
    "time_lost": "The average time that people lose to this event, up to then.",
    "quantile": "The time by which that share of people has had the event.",
    "hazard_ratio": "How many times as fast the event comes, on average up to then.",
    "average_hazard": "The number of events for each unit of time that people spend free of them.",
    "win": "How often a person under one treatment fares better than a person under the other.",
    "mean_count": "The average number of events for each person.",
    "while_alive_rate": "The number of events for each unit of time alive.",
    "area_under_count": "A count of events in which earlier ones weigh more.",
}
# The other flags are plain as they are.
_CAUTIONS = {
    "tied quantile": "many events fall at this very time",
    "flat quantile": "a few events more or less would move this time far",
    "few at risk": "few people are still followed",
    "few follow": "few people kept to the strategy",
    "deadline moved": "the deadline for starting was moved to a visit",
    "thin early risk set": "few people were followed early on",
    "poor overlap": "some kinds of people hardly ever had, or stayed on, this treatment",
    "one cluster": "all in one arm come from one site or group",
    "few clusters": "there are few sites or groups",
    "not converged": "the calculation did not finish",
    "unstable": "a few people weigh heavily on it",
    "on the boundary": "its uncertainty cannot be measured in the usual way",
}


def caution(flags: str) -> str:
    """For the flags of one row."""
    named = flags.replace("no events; few events", "no events").split("; ")
    return "; ".join(_CAUTIONS.get(flag, flag) for flag in named)
