/* Calls back from under a large buffer, of which it has written only the deep end. */
int hold_buffer(int written, void (*callback)(void))
{
    volatile char buffer[32 << 10];
    buffer[0] = 1;
    for (int i = 0; i < written; i++)
        buffer[i] = 1;
    callback();
    return buffer[0];
}
