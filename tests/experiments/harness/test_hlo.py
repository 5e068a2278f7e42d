import jax
import jax.numpy as jnp
from jax import lax

from experiments.harness import hlo


def test_loops_branches_and_lookups_are_found():
    def program(table, rows, turns):
        def step(value, _):
            value = lax.fori_loop(0, turns, lambda _, v: jnp.sin(v[rows]), value)
            return lax.cond(value[0] > 0, jnp.cos, jnp.tanh, value), None

        return lax.scan(step, table, length=7)[0]

    compiled = jax.jit(program).lower(jnp.ones(500), jnp.arange(500), 3).compile()
    parsed = hlo.parse(compiled.as_text())
    assert [loop.turns for loop in parsed.loops] == [7, None]
    assert (parsed.count("conditional"), parsed.loops[1].count("gather")) == (1, 1)


def test_cycles_are_multiplied_by_the_turns():
    text = """
%test (a: s32[]) -> pred[] {
  %limit = s32[]{:T(128)} constant(5)
}
%body (a: s32[]) -> s32[] {
  %x = (f32[2]{0:T(8,128)S(1)}, f32[]) fusion(%a), backend_config={"estimated_cycles":"30"}
}
ENTRY %main (a: s32[]) -> s32[] {
  %y = f32[2]{0} copy(%a), backend_config={"estimated_cycles":"4"}
  ROOT %z = s32[] while(%a), condition=%test, body=%body
}"""
    parsed = hlo.parse(text)
    assert (parsed.total_cycles, parsed.loops[0].cycles_per_turn) == (154, 30)
