package brake

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
)

func TestPauseCutsWorkShortAndResumingStartsItAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Brake
		starts, finish, result := make(chan bool, 9), make(chan error), make(chan error, 1)
		work := func(ctx context.Context) error {
			starts <- true
			select {
			case err := <-finish:
				return err
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		go func() { result <- b.Do(t.Context(), work) }()
		synctest.Wait()
		b.Set(true)
		synctest.Wait()
		if err := b.Try(t.Context(), work); !errors.Is(err, ErrPaused) || len(starts) != 1 || len(result) > 0 {
			t.Fatalf("during the pause, trying gives %v after %d starts", err, len(starts))
		}
		b.Set(false)
		failure := errors.New("the work's own")
		finish <- failure
		if err := <-result; !errors.Is(err, failure) || len(starts) != 2 {
			t.Errorf("it ends with %v after %d starts", err, len(starts))
		}
	})
}
