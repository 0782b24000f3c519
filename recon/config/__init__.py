"""The config keys as checked, typed values."""

from recon.conf import choices as built_in
from recon.config.composition import (
    GROUPS,
    TRAINER_ARGUMENTS,
    checked,
    compose,
    defaults,
    flatten,
    given_for_method,
    is_among,
    is_for_lightning,
    is_of_a_part,
    method_block,
    method_settings,
    parts_in,
    preset,
    unknown_key,
    without_method,
)
from recon.config.options import Degradation, Options, ReadOptions, TrainerOptions
from recon.config.settings import Listed, NonNegative, Positive, S, Settings, Share
from recon.plugins import choices
