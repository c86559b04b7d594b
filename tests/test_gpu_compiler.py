"""The count of launches that `make check-gpu` prints, on a program whose count is plain to see."""

from experiments.benchmarks.gpu_compiler import Listing

PROGRAM = """
%turn (x: (s64[], f64[8])) -> (s64[], f64[8]) {
  %x = (s64[], f64[8]{0}) parameter(0)
  %a = f64[8]{0} get-tuple-element(%x), index=1
  %b = f64[8]{0} fusion(%a), kind=kLoop, calls=%fused
  %c = f64[8]{0} copy(%b)
  ROOT %t = (s64[], f64[8]{0}) tuple(%n, %c)
}

%nothing (y: f64[8]) -> f64[8] {
  ROOT %y = f64[8]{0} parameter(0)
}

ENTRY %main (p: f64[8]) -> f64[8] {
  %p = f64[8]{0} parameter(0)
  %w = (s64[], f64[8]{0}) while(%p), body=%turn, backend_config={"known_trip_count":{"n":"10"}}
  %u = (s64[], f64[8]{0}) while(%w), condition=%test, body=%turn
  ROOT %r = f64[8]{0} conditional(%k, %u, %u), branch_computations={%turn, %nothing}
}
"""


def test_loops_are_multiplied_out_and_one_branch_is_taken():
    listing = Listing.of(PROGRAM)
    assert listing.launches() == {"fusion": 11, "copy": 11}
    assert listing.launches(branch=max).total() == 24
