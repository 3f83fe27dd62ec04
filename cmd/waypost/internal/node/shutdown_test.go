package node_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"sync"
	"testing"

	"waypost/internal/testenv"
)

func TestStoppingFinishesARequestUnderWay(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		address := alice.site.Address.String()
		conn, err := net.Dial("tcp", address)
		if err != nil {
			w.Fatal(err)
		}
		defer conn.Close()
		answers := bufio.NewReader(conn)
		expect := func(status int) {
			w.Helper()
			res, err := http.ReadResponse(answers, nil)
			if err != nil || res.Body.Close() != nil || res.StatusCode != status {
				w.Fatalf("got %v, %v; want %d", res, err, status)
			}
		}
		const body = `{"to_handle":"bob","type":"a.b.c","payload":"late"}`
		fmt.Fprintf(conn, "POST /messages HTTP/1.1\r\nHost: %s\r\nX-Api-Key: %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", address, alice.apiKey, len(body))
		expect(http.StatusContinue) // its handler is running

		var stopping sync.WaitGroup
		stopping.Go(alice.site.stop)
		testenv.Eventually(w, "the node has stopped listening", func() bool {
			probe, err := net.Dial("tcp", address)
			return err != nil || probe.Close() != nil
		})
		fmt.Fprint(conn, body)
		expect(http.StatusCreated)
		stopping.Wait()
		alice.site.start()
		bob.take().want(200, "payload", "late")
	})
}
