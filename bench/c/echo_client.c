/* Load for an echo server on the loopback port in argv[1]. Each connection keeps one small request
 * in flight. Prints the ns for a request in each interval, and then the number of requests. */
#define _GNU_SOURCE
#include "bench.h"

#include <netinet/in.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { CONNECTIONS = 100, SIZE = 64, SWEEPS = 10, INTERVALS = 10 };

int main(int argc, char **argv)
{
    int sockets[CONNECTIONS];
    char message[SIZE] = {0};
    struct sockaddr_in server = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    server.sin_port = htons(argc > 1 ? (uint16_t)atoi(argv[1]) : 0);
    for (int i = 0; i < CONNECTIONS; i++) {
        sockets[i] = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(sockets[i], (struct sockaddr *)&server, sizeof server) < 0 ||
            send(sockets[i], message, SIZE, 0) != SIZE)
            return 1;
    }
    for (int interval = 0; interval < INTERVALS; interval++) {
        double start = now_ns();
        for (int i = 0; i < SWEEPS * CONNECTIONS; i++)
            if (recv(sockets[i % CONNECTIONS], message, SIZE, MSG_WAITALL) != SIZE ||
                send(sockets[i % CONNECTIONS], message, SIZE, 0) != SIZE)
                return 1;
        printf("%f ", (now_ns() - start) / (SWEEPS * CONNECTIONS));
    }
    for (int i = 0; i < CONNECTIONS; i++) /* so that closing does not reset the connection */
        if (recv(sockets[i], message, SIZE, MSG_WAITALL) != SIZE)
            return 1;
    printf("%d\n", (INTERVALS * SWEEPS + 1) * CONNECTIONS);
    return 0;
}
