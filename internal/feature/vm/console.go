package vm

import (
	"io"
	"net"
	"sync"
	"time"
)

const (
	// mostUnread is how much output is kept for the next console.
	mostUnread = 64 << 10
	// consolePatience is how long a console that does not read may hold the guest up.
	consolePatience = 10 * time.Second
)

// A console joins a guest's serial port to one user at a time, across reboots.
type console struct {
	output sync.WaitGroup

	mu     sync.Mutex
	serial net.Conn
	user   net.Conn
	unread []byte
}

// connect takes the port of a new QEMU, and reads it until that ends.
func (c *console) connect(serial net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serial = serial
	c.output.Go(func() {
		defer func() { _ = serial.Close() }()
		_, _ = io.Copy(c, serial)
	})
}

// Write shows the guest's output, or keeps it.
func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unread = append(c.unread, p...)
	c.unread = c.unread[max(0, len(c.unread)-mostUnread):]
	c.show()
	return len(p), nil
}

// show needs the lock.
func (c *console) show() {
	if c.user == nil {
		return
	}
	_ = c.user.SetWriteDeadline(time.Now().Add(consolePatience))
	n, err := c.user.Write(c.unread)
	if c.unread = c.unread[n:]; err != nil {
		c.replace(nil)
	}
}

// replace needs the lock.
func (c *console) replace(user net.Conn) {
	if c.user != nil {
		_ = c.user.Close()
	}
	c.user = user
}

func (c *console) attach(user net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.replace(user)
	c.show()
	go func() {
		for typed := make([]byte, 4096); ; {
			n, err := user.Read(typed)
			if err != nil {
				return
			}
			c.mu.Lock()
			serial := c.serial
			c.mu.Unlock()
			// As on a real port, what is typed while the machine is off is lost.
			if serial != nil {
				_, _ = serial.Write(typed[:n])
			}
		}
	}()
}

// close lets the user see the last words of a guest that has stopped.
func (c *console) close() {
	c.output.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.replace(nil)
}
