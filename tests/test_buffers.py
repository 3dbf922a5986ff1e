import pytest

from stream_isvd.buffers import TEXTS_AT_ONCE, to_large_text


@pytest.mark.parametrize("count", [0, 1, TEXTS_AT_ONCE, 2 * TEXTS_AT_ONCE + 1])
def test_text_comes_back_as_it_was_given(count):
    texts = [("é🙂\0" + str(number))[: number % 9] for number in range(count)]
    array = to_large_text(iter(texts))
    array.validate(full=True)
    assert array.to_pylist() == texts
