// Calls back while a C++ exception is being handled, and then rethrows it.
extern "C" int rethrow_after(int value, void (*callback)(void))
{
    try {
        try {
            throw value;
        } catch (int) {
            callback();
            throw;
        }
    } catch (int again) {
        return again;
    }
}
