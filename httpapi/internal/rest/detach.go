package rest

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// Detach answers with a stream that run writes, perhaps after the handler has returned.
// Run is always called, must not use the Call, and must end when its context does.
//
// An HTTP/1.1 connection is taken away from net/http, whose buffers and deep stack
// would triple what an idle stream costs.
func (c *Call) Detach(run func(context.Context, *Stream)) {
	core := c.family.router.core
	core.Detached.Add(1) // while the server still waits for this request
	conn := c.hijack()
	if conn == nil {
		defer core.Detached.Done()
		ctx, done := c.Waiting()
		defer done()
		stream, _ := c.Stream() // if the client has gone, so has ctx
		run(ctx, stream)
		return
	}
	ctx, cancel := context.WithCancel(core.Stopping)
	go func() {
		defer cancel()
		_, _ = io.ReadFull(conn, make([]byte, 1)) // the client has nothing more to say, so this ends when it leaves
	}()
	go func() {
		defer core.Detached.Done()
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(time.Second)) })()
		run(ctx, &Stream{send: func(data []byte) error { return writeChunk(conn, data) }})
		_ = writeChunk(conn, nil)
	}()
}

// hijack returns the connection with a stream's header written to it, or nil if it is not to be had.
func (c *Call) hijack() net.Conn {
	if !c.Request.ProtoAtLeast(1, 1) {
		return nil
	}
	conn, _, err := http.NewResponseController(c.Writer).Hijack()
	if err != nil {
		return nil
	}
	header, head := c.beginStream(), bytes.NewBufferString("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n")
	header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	_ = header.Write(head)
	_ = conn.SetDeadline(time.Time{})
	_ = write(conn, append(head.Bytes(), "\r\n"...)) // a client that has gone is found out by reading
	return conn
}

// writeChunk writes one chunk (RFC 9112 §7.1). An empty one ends the body.
func writeChunk(conn net.Conn, data []byte) error {
	return write(conn, fmt.Appendf(nil, "%x\r\n%s\r\n", len(data), data))
}

func write(conn net.Conn, data []byte) error {
	_ = conn.SetWriteDeadline(time.Now().Add(streamWriteTime))
	_, err := conn.Write(data)
	return err
}
