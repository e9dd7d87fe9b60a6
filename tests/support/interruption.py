def interrupt_call(monkeypatch, module, name, number):
    """Make the `number`-th call of a block's function act as Ctrl-C does. Returns the blocks it is called for."""
    function, blocks = getattr(module, name), []

    def counted(shared, block):
        blocks.append(block)
        if len(blocks) == number:
            raise KeyboardInterrupt
        return function(shared, block)

    monkeypatch.setattr(module, name, counted)
    return blocks
