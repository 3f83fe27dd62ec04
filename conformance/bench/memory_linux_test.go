package bench_test

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
)

func megabytes(b *testing.B, n *testbed.Node) float64 {
	time.Sleep(2 * time.Second)
	var size, resident float64
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", n.PID()))
	if _, err := fmt.Sscan(string(statm), &size, &resident); err != nil {
		b.Fatal(err)
	}
	return resident * float64(os.Getpagesize()) / 1e6
}

func BenchmarkMemory(b *testing.B) {
	n := testbed.Start(b, testbed.Options{})
	agent, host := n.AddAgent("alice"), strings.TrimPrefix(n.URL, "http://")
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(megabytes(b, n), "MB-idle")
	open := func() error {
		conn, err := net.Dial("tcp", host)
		if err != nil {
			return err
		}
		b.Cleanup(func() { _ = conn.Close() })
		fmt.Fprintf(conn, "GET /agents/me/stream HTTP/1.1\r\nHost: %s\r\nX-Api-Key: %s\r\n\r\n", host, agent.APIKey)
		if status, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(status, " 200 ") {
			return fmt.Errorf("%q: %w", status, err)
		}
		return nil
	}
	drive(b, crowd(clients, func() step { return open }), times(10_000))
	b.ReportMetric(megabytes(b, n), "MB-10000-streams")
}
