"""Every family, by name. Those that are `held_out` are never used to tune jaxcg."""

from benchmarks.verdicts.families import chemistry, control, imaging, learning, physics, statistics

FIELDS = {
    field.__name__.rpartition(".")[2]: field.FAMILIES
    for field in (physics, chemistry, statistics, control, imaging, learning)
}
FAMILIES = {family.name: family for families in FIELDS.values() for family in families}
