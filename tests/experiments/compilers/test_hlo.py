import jax
import jax.numpy as jnp
from jax import lax

from experiments.compilers import hlo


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


def test_launches_count_a_fusion_once_and_a_loop_by_its_known_length():
    text = """
%inner (a: f32[]) -> f32[] {
  %y = f32[] copy(%a)
}
%test (a: s32[]) -> pred[] {
  ROOT %less = pred[] fusion(%a), kind=kLoop, calls=%inner
}
%body (a: s32[]) -> s32[] {
  %part = f32[] get-tuple-element(%a), index=0
  %x = f32[] fusion(%part), kind=kLoop, calls=%inner
  %product = f32[] custom-call(%x), custom_call_target="gemm"
}
ENTRY %main (a: s32[]) -> s32[] {
  %y = f32[2]{0} copy(%a)
  ROOT %z = s32[] while(%a), condition=%test, body=%body, x={"known_trip_count":{"n":"9"}}
}"""
    parsed = hlo.parse(text)
    assert (parsed.launches, parsed.loops[0].launches_per_turn) == (19, 2)


def test_an_update_in_place_writes_only_its_own_bytes():
    text = """
%update (a: f32[100]) -> f32[100] {
  %a = f32[100]{0} parameter(0)
  %row = f32[3]{0} parameter(1)
  ROOT %b = f32[100]{0} dynamic-update-slice(%a, %row, %zero)
}
ENTRY %main (a: s32[]) -> s32[] {
  %table = f32[100]{0} parameter(0)
  %pair = (bf16[2,5]{1,0}, pred[7]{0}, s32[]) custom-call(%table)
  %product = (f32[2]{0}, s8[999]{0}) custom-call(%table), custom_call_target="__cublas$gemm"
  ROOT %new = f32[100]{0} fusion(%table, %pair), kind=kLoop, calls=%update
}"""
    assert hlo.parse(text).bytes_per_turn == 20 + 7 + 4 + 8 + 12
