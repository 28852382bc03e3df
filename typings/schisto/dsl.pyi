from dsl import *  # noqa: F403
