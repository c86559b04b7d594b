from tests.shapes import check_shapes

check_shapes()
