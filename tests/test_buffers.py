from pathline import buffers


def test_memory_is_reused_only_once_its_last_view_is_gone():
    size = buffers.LEAST_KEPT + 7
    first = buffers.floats(size)
    address, view = first.ctypes.data, first[5:].reshape(1, -1)[0, ::2]
    del first
    second = buffers.floats(size)
    assert second.ctypes.data != address
    del view
    assert buffers.floats(size + 1).ctypes.data != address
    assert buffers.floats(size).ctypes.data == address
