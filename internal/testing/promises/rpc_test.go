package promises

import (
	"fmt"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/caravanfs/caravanfs/rpc/pb"
)

// each goes through one of protoreflect's lists.
func each[T protoreflect.Descriptor](list interface {
	Len() int
	Get(int) T
}, visit func(T),
) {
	for i := range list.Len() {
		visit(list.Get(i))
	}
}

func TestPromisedRPCs(t *testing.T) {
	var offered []string
	offer := func(d protoreflect.Descriptor, what string) {
		offered = append(offered, fmt.Sprint(d.FullName(), " ", what))
	}
	enum := func(e protoreflect.EnumDescriptor) {
		each(e.Values(), func(v protoreflect.EnumValueDescriptor) { offer(v, fmt.Sprint("= ", v.Number())) })
	}
	var message func(protoreflect.MessageDescriptor)
	message = func(m protoreflect.MessageDescriptor) {
		each(m.Fields(), func(f protoreflect.FieldDescriptor) {
			kind := f.Kind().String()
			if f.Message() != nil {
				kind = string(f.Message().Name())
			}
			offer(f, fmt.Sprint("= ", f.Number(), " ", f.Cardinality(), " ", kind))
		})
		each(m.Enums(), enum)
		each(m.Messages(), message)
	}
	streamed := map[bool]string{true: "stream "}
	protoregistry.GlobalFiles.RangeFilesByPackage("caravanfs.v1", func(file protoreflect.FileDescriptor) bool {
		each(file.Enums(), enum)
		each(file.Messages(), message)
		each(file.Services(), func(s protoreflect.ServiceDescriptor) {
			each(s.Methods(), func(m protoreflect.MethodDescriptor) {
				offer(m, fmt.Sprintf("rpc %s%s → %s%s", streamed[m.IsStreamingClient()], m.Input().Name(), streamed[m.IsStreamingServer()], m.Output().Name()))
			})
		})
		return true
	})
	Hold(t, "testdata/rpc.txt", offered)
}
