package socket

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"reflect"
	"time"
)

// A Table holds the calls that a value of type S answers. Declaring a call adds its answer to a
// table, and gives the function through which another process makes it.
type Table[S any] map[string]func(S, net.Conn, *gob.Decoder)

// Offer makes a server answer the table's calls from state. It comes before Listen.
func (t Table[S]) Offer(s *Server, state S) {
	if s.answers == nil {
		s.answers = map[string]func(net.Conn, *gob.Decoder){}
	}
	for name, answer := range t {
		s.answers[name] = func(conn net.Conn, in *gob.Decoder) { answer(state, conn, in) }
	}
}

// A Dialer connects to a Server, once for each call.
type Dialer interface {
	Dial(context.Context) (net.Conn, error)
}

// The kinds of call, as their callers see them.
type (
	// A Stream passes any number of replies to take.
	Stream[A, R any] func(ctx context.Context, to Dialer, arg A, take func(R) error) error
	// A Call has one reply, which arrives also beside an error. No list in it is nil.
	Call[A, R any] func(ctx context.Context, to Dialer, arg A) (R, error)
	// A Query is a Call with no argument.
	Query[R any] func(ctx context.Context, to Dialer) (R, error)
	// An Action is a Call with no reply.
	Action[A any] func(ctx context.Context, to Dialer, arg A) error
)

// nothing stands for an absent argument or reply, since gob cannot send an empty struct.
type nothing bool

type frame[R any] struct {
	Reply R
	Last  bool
	Error string
}

// NewStream declares a call whose answer gives its replies to emit. The answer's context ends when the caller hangs up.
func NewStream[S, A, R any](
	t Table[S], name string, answer func(state S, ctx context.Context, arg A, emit func(R) error) error,
) Stream[A, R] {
	t[name] = func(state S, conn net.Conn, in *gob.Decoder) {
		var arg A
		if in.Decode(&arg) != nil || conn.SetReadDeadline(time.Time{}) != nil {
			return
		}
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			cancel()
		}()
		out, last := gob.NewEncoder(conn), frame[R]{Last: true}
		err := answer(state, ctx, arg, func(reply R) error { return out.Encode(frame[R]{Reply: reply}) })
		if err != nil {
			last.Error = err.Error()
		}
		_ = out.Encode(last) // the caller may have gone
	}
	return func(ctx context.Context, to Dialer, arg A, take func(R) error) error {
		return send(ctx, to, name, arg, take)
	}
}

// NewCall declares a call with one reply.
func NewCall[S, A, R any](t Table[S], name string, answer func(S, context.Context, A) (R, error)) Call[A, R] {
	stream := NewStream(t, name, func(state S, ctx context.Context, arg A, emit func(R) error) error {
		reply, err := answer(state, ctx, arg)
		if sendErr := emit(reply); err == nil {
			return sendErr
		}
		return err
	})
	return func(ctx context.Context, to Dialer, arg A) (reply R, err error) {
		err = stream(ctx, to, arg, func(r R) error {
			reply = r
			return nil
		})
		restoreLists(reflect.ValueOf(&reply))
		return reply, err
	}
}

// NewQuery declares a call with no argument.
func NewQuery[S, R any](t Table[S], name string, answer func(S, context.Context) (R, error)) Query[R] {
	call := NewCall(t, name, func(state S, ctx context.Context, _ nothing) (R, error) { return answer(state, ctx) })
	return func(ctx context.Context, to Dialer) (R, error) { return call(ctx, to, false) }
}

// NewAction declares a call with no reply.
func NewAction[S, A any](t Table[S], name string, answer func(S, context.Context, A) error) Action[A] {
	call := NewCall(t, name, func(state S, ctx context.Context, arg A) (nothing, error) {
		return false, answer(state, ctx, arg)
	})
	return func(ctx context.Context, to Dialer, arg A) error {
		_, err := call(ctx, to, arg)
		return err
	}
}

func send[A, R any](ctx context.Context, to Dialer, name string, arg A, take func(R) error) error {
	conn, err := to.Dial(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	out, in := gob.NewEncoder(conn), gob.NewDecoder(conn)
	err = errors.Join(out.Encode(name), out.Encode(arg))
	for {
		var f frame[R]
		if err == nil {
			err = in.Decode(&f)
		}
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return errors.New("the mount's daemon stopped answering, or is too old for this command; mount again")
		case f.Error != "":
			return errors.New(f.Error)
		case f.Last:
			return nil
		}
		if err := take(f.Reply); err != nil {
			return err
		}
	}
}

// restoreLists puts back the empty lists that gob drops, so that JSON shows them as [] and not as null.
func restoreLists(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		restoreLists(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			if field := v.Field(i); field.CanSet() {
				restoreLists(field)
			}
		}
	case reflect.Slice:
		if v.IsNil() {
			v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		}
		if v.Type().Elem().Kind() == reflect.Struct {
			for i := range v.Len() {
				restoreLists(v.Index(i))
			}
		}
	}
}
